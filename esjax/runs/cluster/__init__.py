"""Setting up a process that esjax has to itself: devices, hosts and the compile cache."""
