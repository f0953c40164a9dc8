"""Old records in compressed files, from which their text comes back byte for byte.

Reading must give the same bytes on every machine and in every later version. So it uses only the
standard library's text forms and single IEEE 754 operations, and nothing that decides a period.
"""
