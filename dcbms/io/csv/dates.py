"""SHIM"""

from dcbms.io.csv.values import DateStyle as DateStyle
from dcbms.io.csv.values import is_iso_time as is_iso_time
from dcbms.io.csv.values import parse_iso_times

iso_times = parse_iso_times
