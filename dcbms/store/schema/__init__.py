"""The schema of `scan.json` in the current format.

The field names here are the format, whatever the classes that they are made from call theirs.
Each class has `of`, which makes it from such an object, and `restore`, which makes the object.
A default is what every fit of an earlier format had.
"""
