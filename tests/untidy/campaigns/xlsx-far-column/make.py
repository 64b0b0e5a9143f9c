"""Writes observations.xlsx: 20,000 rows of two columns, and one stray cell in XFD1. Needs openpyxl."""

import openpyxl

book = openpyxl.Workbook()
sheet = book.active
sheet.append(["t", "y"])
for t in range(1, 20_001):
    sheet.append([t, 2 * t])
sheet["XFD1"] = "x"
book.save("observations.xlsx")
