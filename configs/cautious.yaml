# For high stakes: leave flagged samples out, and the most suspect 2% even without evidence.
action: quarantine
strength: 0.02
critic:
  significance: 0.05 # more false alarms on clean data, fewer misses
