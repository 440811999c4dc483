"""Treaties, and the law of what they leave and what they take."""
