"""What is minimised: one class for each criterion, which declares all that other packages need."""
