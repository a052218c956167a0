"""The checks of `doctor`. None of them transmits on a bus or changes the record."""
