"""SHIM"""

from dcbms.io.csv.reader import CsvOptions as CsvOptions
