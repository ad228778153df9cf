# @package _global_
group: su2
