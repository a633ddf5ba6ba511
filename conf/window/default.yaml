size: 4 # T_w
step: 2 # frames decided by each window
offset: 1 # frames before the first decided one
streaming: false # frames keep their messages as the window moves
# A stored recording of two segments or more streams in parallel segments, which remember a shorter past.
segment: 16 # about so many frames each; 0 for one stream
