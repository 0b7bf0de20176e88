"""Linux md arrays, read from their members and never changed.

From images to bytes, each step with its module:

    search     finds the superblocks on an image and in its partitions (`partitions`, `superblock`, `fields`)
    roles      decides which of the members found are current
    placement  turns an array's geometry into tables of stripes
    assembly   joins those two into a `volume` (`extents`), and names what may be wrong (`doubts`, `journal`)
    by_hand    does the same from the user's description, where the superblocks are gone
    stack      puts arrays on arrays, and picks the one that the user means
    adoption   stores the user's choices in a directory

A volume reads by itself and not through the engine. md's arrays change their shape from one address to the next
(zones, a reshape), nest without sharing stripes, and are never written, so the engine's one flat code, its locks
and its plans do not fit them. `losses`, `checking` and `report` answer status and scrub.
"""
