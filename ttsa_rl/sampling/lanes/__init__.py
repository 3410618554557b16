"""What features, policies and samplers share: their protocols, and a replica's scratch space."""
