"""The methods that choose set-points: refinement, searches, taps and proofs."""
