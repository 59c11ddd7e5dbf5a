"""From a table or a formula to a `Design`."""
