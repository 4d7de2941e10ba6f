# @package _global_
defaults:
  - override /network: sioux_falls

experiment: projects
