format_version: 2
seconds_per_time_unit: 1
existing_cycle: 100
junctions:
  - node: x
    groups:
      main: {links: {1: 1800, 3: 1800}, start: 0, green: 30}
      left:
        movements: [{from: 1, to: [6], saturation: 1600, gives_way: [main]}]
        start: 0
        green: 30
      side: {links: {5: 1800}, start: 35, green: 60}
    conflicts: [[main, side], [left, side]]
