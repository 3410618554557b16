"""From gymnasium to tables or live samples, with features, policies and exact solutions."""
