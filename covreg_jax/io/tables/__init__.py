"""Text files, spreadsheets and Parquet."""
