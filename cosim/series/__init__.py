"""Time series and weather: reading files, and laying them on the clock."""
