"""Independent solvers and test networks. They read the API's plain dicts and share no code with the service."""
