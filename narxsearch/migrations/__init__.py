"""What earlier releases stored, in the forms that this one reads."""
