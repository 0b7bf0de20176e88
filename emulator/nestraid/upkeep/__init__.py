"""What is done to an array besides reading and writing it."""
