size: 4 # T_w
step: 2 # frames decided by each window
offset: 1 # frames before the first decided one
streaming: false
segment: 16 # a stored recording streams in parallel segments of about this many frames; 0 for one stream
