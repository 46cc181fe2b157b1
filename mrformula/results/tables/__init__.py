"""What summaries and comparisons say."""
