"""Tariff and bill, cash flows and ageing: arrays in, figures out."""
