"""Speed, memory, disk writes and traffic. A module that has a function `rows(bench)` is a group of measurements."""
