"""What a fitted model says of other data: predictions, forecasts, and the changes behind impacts."""
