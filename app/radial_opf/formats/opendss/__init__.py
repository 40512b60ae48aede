"""OpenDSS scripts. `script` walks and vets one, `engine` runs it apart, and the rest turn the circuit into rows."""
