"""CSV and TSV files, as people save them.

`reader` is the way in. For each file, `layout` finds the encoding (`content`), the delimiter and
the lines that are not data (`headers_and_footers`). For each column, `column_formats` then judges
from a sample what it holds. Tasks split the text into fields (`rows`) and parse those (`values`).
"""
