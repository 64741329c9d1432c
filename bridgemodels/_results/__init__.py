"""What every model's results share: the path, criteria, summary, plots and storage."""
