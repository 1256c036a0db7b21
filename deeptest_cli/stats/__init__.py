"""Arrays in, results out. The paper's tests are dmmd.py and dfda.py, and their nulls are nulls.py and tails.py."""
