"""Steps that fit and remove drifts."""
