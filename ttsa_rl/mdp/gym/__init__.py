"""gymnasium's spaces, and copying, seeding and auditing an environment."""
