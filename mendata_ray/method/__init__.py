"""The mathematics: plain torch and numpy, free of Ray and of storage."""
