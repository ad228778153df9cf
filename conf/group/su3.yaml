# @package _global_
group: su3
