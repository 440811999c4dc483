"""One file a method: draws in, one unbiased value a draw out."""
