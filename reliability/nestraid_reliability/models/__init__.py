"""The analytic models. Times are in hours."""
