"""The design matrix: blocks of rows, their scaling, and sums over blocks and processes."""
