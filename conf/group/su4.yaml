# @package _global_
group: su4
