"""Whether a finding works as a backdoor."""
