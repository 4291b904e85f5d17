"""Many cities, and the second stage that pools them."""
