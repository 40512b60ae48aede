"""The HTTP API: thin routes, problem documents, access and limits."""
