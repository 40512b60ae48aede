"""Section VII of the paper, measured with this project's solver. `docs/paper.md` discusses the results."""
