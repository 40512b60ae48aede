"""From a request to its result. The job kinds are in `kinds`, and the rest is what they share."""
