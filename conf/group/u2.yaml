# @package _global_
group: u2
