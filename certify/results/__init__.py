"""Results and certificates, with their stored form and their wording."""
