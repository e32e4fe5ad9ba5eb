"""The learning methods. Each turns a problem into candidate barriers."""
