"""Error bars that rest on fewer assumptions than the classical one."""
