"""`torture --unbounded`: any number of faults at once, judged by a model that shares no logic with the engine.

script    the steps, and the file that replays them
draw      draws arrays and steps from a seed
trial     does steps to one array, and tells the model what happened
threaded  sends the requests through a front, in pieces, with readers beside them
fronts    what a front is; `nbd_front` is one, and `mount_front` with `mount_user` the other
shelf     copies, wipes and moves member files
code      learns a layout's linear code from the outside
ledger    the values that each sector may have, and whether the array owes it
excuses   every reason for which wrong or lost data is not the engine's fault
changing  rounds in which the array reshapes or re-encodes itself
recovery  ends all passing faults, and collects what the array owes
shrink    cuts a failing script down
campaign  runs rounds, and reports
"""
