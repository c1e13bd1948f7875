"""Critics score how little a sample belongs. The paper's own is in ../paper."""
