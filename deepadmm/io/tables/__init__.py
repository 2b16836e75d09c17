"""Reading CSV files and workbooks, and writing CSV files."""
