"""What people type or hand in: names and values of terms, case files, symbols, workbooks and tables in Python."""
