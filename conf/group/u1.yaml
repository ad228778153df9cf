# @package _global_
group: u1
