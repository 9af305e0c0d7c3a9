"""The formats of text, of spreadsheets and of statistical packages."""
