"""The backends' methods for any other model, through its own Python methods."""
