"""What every route is asked, and what it gives back."""
