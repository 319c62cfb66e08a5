"""Pictures and arrays in files: their records, the table of formats, and the guard on writing."""
