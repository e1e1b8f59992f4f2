"""Pictures and measurements that explain a solve."""
