"""report.html and its sections."""
