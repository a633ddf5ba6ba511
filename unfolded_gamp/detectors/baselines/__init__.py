"""The field's baselines from compressed sensing. Each is one file, which a user can copy."""
