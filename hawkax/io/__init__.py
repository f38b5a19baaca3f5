"""Files: tables, timestamps and saved fits."""
